"""What makes a record evidence: hash chains, signed checkpoints and the file. It knows no database or grid rule."""
