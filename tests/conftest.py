import os
import signal

from hypothesis import settings

# Tests run side by side on small matrices, where threads of BLAS only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

# No deadline: the first example may compile a kernel.
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure():
    """Tests are small, but it is the compiled kernels that they should try."""
    from streamsketch.kernels import interpreter

    interpreter.STEPS = 0
