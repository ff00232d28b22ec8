# The hypersphere of Section III: every coefficient of the plant moves independently.
method: margin
title: Unstable plant under a lead controller, in the space of its coefficients
plant: (s + 3)/(s^2 + s - 2)
controller: (4*s + 6)/(s + 5)
perturb: coefficients
