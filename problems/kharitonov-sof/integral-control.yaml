# The PI structure of Bernstein and Haddad's Section V, for which the paper gives no numbers.
# The gain is [Kp, Ki] in u = Kp y + Ki * integral of y.
method: kharitonov-sof
title: PI control of a third-order lag
plant:
  num: [2]
  den: [1, [5, 7], [9, 13], [4, 8]]
structure: pi
cost:
  Q: [[10, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]   # the integrator comes first
  R: 1
