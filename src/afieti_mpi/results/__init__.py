"""What comes of a solve: fields, probes, the report, VTK and pictures. Private."""
