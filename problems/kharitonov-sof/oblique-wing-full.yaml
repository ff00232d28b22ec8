# The oblique wing with its numerator ranges too, which Bernstein and Haddad leave open.
# A PI controller is designed for the 16 Kharitonov plants, and proven for the whole family.
method: kharitonov-sof
title: Oblique-wing aircraft, interval numerator and denominator
plant:
  num: [[54, 74], [90, 166]]
  den: [1, [2.8, 4.6], [50.4, 80.8], [30.1, 33.9], [-0.1, 0.1]]
structure: pi
cost: {Q: 100, R: 1}
