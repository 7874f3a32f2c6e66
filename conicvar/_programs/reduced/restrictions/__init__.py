"""Side constraints on A, one file each. `registry` lists them, and carries them as one object."""
