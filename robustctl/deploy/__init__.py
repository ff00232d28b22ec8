"""A stored controller on its way to hardware: the sampled loop checked, and the files."""
