method: loopshape
title: PD controller with a modulus margin of 0.5
plant: 1/((s+1)*(s+2))
frequencies: {from: 0, to: 100, points: 1000, spacing: linear}
structure:
  basis: [s/(0.1*s+1), 1/(0.1*s+1)]
desired_loop: 1/(s+1)
weights: {S: 0.5}  # |S| <= 2
