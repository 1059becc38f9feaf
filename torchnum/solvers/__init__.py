"""`solve`, the one loop, the certificate, the monitors and the methods."""
