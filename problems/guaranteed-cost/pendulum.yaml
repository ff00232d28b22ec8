# An inverted pendulum with an uncertain mass, which sets the inertia too and so divides the torque.
method: guaranteed-cost
title: Inverted pendulum with an uncertain mass
constants: {g: 9.81, length: 0.5}
parameters:
  mass: {nominal: 1, percent: 30}
plant:
  states: [angle, rate]
  inputs: [torque]
  dynamics: [rate, (mass*g*length*sin(angle) - 0.1*rate + torque)/(mass*length^2)]
cost: {Q: [[10, 0], [0, 1]], R: 0.1}
