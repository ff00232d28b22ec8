# Galdos, Karimi and Longchamp, section IV, Table I: the bound holds between the samples too.
# Published for 100000 samples: parameters 1.2000 and 1.8462, error 0.1961.
method: loopshape
title: PD controller with a modulus margin of 0.5
plant: 1/((s+1)*(s+2))
frequencies: {from: 0, to: 100, points: 100000, spacing: linear}
structure:
  basis: [s/(0.1*s+1), 1/(0.1*s+1)]
desired_loop: 1/(s+1)
weights: {S: 0.5}  # |S| <= 2
intergrid: {M: 1.1, beta: 1.1}  # the loop's impulse response stays within M beta^-t
