method: margin
parameters:
  k: {nominal: 4, range: [3, 5]}
  c: {nominal: 2, percent: 20}
plant: 1/(s^2 + c*s + k)
controller: 2 + 3/s
