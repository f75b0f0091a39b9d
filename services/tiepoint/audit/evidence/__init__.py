"""What makes a record evidence: hash chains, signed checkpoints and the file. `chain` has the theory of operation.

It knows no database or grid rule, and of the audit it imports only `findings`.
"""
