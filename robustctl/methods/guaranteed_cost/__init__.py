"""State feedback with a bound on the quadratic cost, after Lee, Koo and Edgar (2000)."""
