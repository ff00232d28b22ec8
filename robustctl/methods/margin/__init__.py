"""Real parametric stability margins (Biernacki, Hwang and Bhattacharyya)."""
