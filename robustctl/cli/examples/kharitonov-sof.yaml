method: kharitonov-sof
plant:
  num: [1, 2]
  den: [1, [3, 4], [2, 3], [-1, 1]]   # each [low, high] is an interval
structure: static                     # or pi
cost: {Q: 1, R: 1}
