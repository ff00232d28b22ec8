"""Controller order reduction that keeps robust performance (Dehkordi and Boulet)."""
