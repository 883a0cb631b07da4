from mlmcx._jit import kernel


def test_a_kernel_runs_where_its_code_cannot_be_cached():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # It has no file to keep a cache beside.
    assert kernel(scope["double"])(21) == 42
