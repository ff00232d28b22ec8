# An inverted pendulum whose payload is uncertain, on a geared motor that sets the inertia.
# The sine is no polynomial, so the regions are sampled, and the report says so.
method: guaranteed-cost
title: Inverted pendulum with an uncertain mass
constants: {g: 9.81, length: 0.5, inertia: 1.2}
parameters:
  mass: {nominal: 1, percent: 30}
plant:
  states: [angle, rate]
  inputs: [torque]
  dynamics: [rate, (mass*g*length*sin(angle) - 0.1*rate + torque)/inertia]
cost: {Q: [[10, 0], [0, 1]], R: 0.1}
