"""MPS + AUX, the format of MibS and BOBILib."""
