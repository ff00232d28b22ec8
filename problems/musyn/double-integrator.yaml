# Textbook H-infinity synthesis fails here twice over: control is free, and nothing excites the
# poles at the origin. The warnings say what was added to the start; mu is for the loop as written.
method: musyn
title: A double integrator with a weight on S alone
plant: 1/s^2
weights: {S: (s+1.25)/(1.25*s+0.0125)}
order: 1
max_pole: 50
