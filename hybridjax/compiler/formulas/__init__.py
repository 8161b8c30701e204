"""Long scalar arithmetic, such as a robot's kinematics, as a single equation of a jaxpr."""
