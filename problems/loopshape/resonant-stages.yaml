# One controller for three builds of a positioning stage, whose first resonance differs.
# There is no desired loop and no grid: the design finds its own start, and its bounds are
# proven at every frequency.
method: loopshape
title: Three positioning stages with a resonance near 100 rad/s
plants:
  - 1/(s^2 + 2*s + 4) * 90^2/(s^2 + 3.6*s + 90^2)
  - 1.1/(s^2 + 2*s + 4) * 100^2/(s^2 + 4*s + 100^2)
  - 0.9/(s^2 + 2*s + 4) * 115^2/(s^2 + 4.6*s + 115^2)
structure: {type: pid, filter: 0.02}
limits: {S: 1.6, T: 1.4}
