"""Functions of modes, and their derivatives by shear and by noise."""
