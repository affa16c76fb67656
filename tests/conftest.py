from hypothesis import settings

# No deadline: the first example may compile a kernel.
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
