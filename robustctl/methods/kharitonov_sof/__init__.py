"""Optimal static and PI output feedback for interval plants (Bernstein and Haddad)."""
