# A pole on a cart whose load is uncertain. With four states the regions are proven by Gram
# matrices, and the report gives the larger sampled ones beside them.
method: guaranteed-cost
title: Cart and pole
constants: {g: 9.81, length: 0.5, bob: 0.2}
parameters:
  cart: {nominal: 1, percent: 20}
plant:
  states: [angle, rate, position, speed]
  inputs: [force]
  dynamics:
    - rate
    - ((cart + bob)*g*sin(angle) - cos(angle)*(force + bob*length*rate^2*sin(angle)))
      / (length*(cart + bob*sin(angle)^2))
    - speed
    - (force + bob*sin(angle)*(length*rate^2 - g*cos(angle)))/(cart + bob*sin(angle)^2)
cost: {Q: 1, R: 0.1}
