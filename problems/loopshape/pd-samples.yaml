# Galdos, Karimi and Longchamp, section IV, Table II: the bound is imposed at the samples only.
# Published for 1000 samples: parameters 1.2000 and 1.8533, error 0.1961.
# For the other rows, add --set frequencies.points=100 (or 10000, or 100000).
method: loopshape
title: PD controller with a modulus margin of 0.5
plant: 1/((s+1)*(s+2))
frequencies: {from: 0, to: 100, points: 1000, spacing: linear}
structure:
  basis: [s/(0.1*s+1), 1/(0.1*s+1)]
desired_loop: 1/(s+1)
weights: {S: 0.5}  # |S| <= 2
