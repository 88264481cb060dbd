"""From linear modes to weights, ellipticities, responses and shear."""
