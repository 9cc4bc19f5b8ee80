"""The public functions, a file for each topic.

Bad arguments raise ValueError or TypeError, and no input is ever changed. Annotations are left unevaluated, so that
`help` shows them as they are written.
"""
