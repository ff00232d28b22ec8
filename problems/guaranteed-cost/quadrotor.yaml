# A planar quadrotor with an uncertain payload. `lift` is the thrust beyond its weight.
# The cross term N charges for a torque that adds to the tilt.
method: guaranteed-cost
title: Planar quadrotor
constants: {g: 9.81}
parameters:
  mass: {nominal: 1, percent: 15}
plant:
  states: [side, tilt, height, drift, turn, climb]
  inputs: [lift, torque]
  dynamics:
    - drift
    - turn
    - climb
    - -(g + lift/mass)*sin(tilt)
    - torque/(0.1*mass)
    - (g + lift/mass)*cos(tilt) - g
cost: {Q: 1, R: 1, N: [[0, 0], [0, 0.1], [0, 0], [0, 0], [0, 0], [0, 0]]}
degree: 3
