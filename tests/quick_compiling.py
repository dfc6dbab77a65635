"""Compiling is most of the suite's time, so most tests trade run time for a quicker compile."""

import os
from unittest import mock

import jax
from jax._src import compiler

# XLA's older code generator for the CPU takes half as long.
_OPTION = "xla_cpu_use_fusion_emitters"


def _option_is_known():
    try:
        jax.jit(lambda: 0, compiler_options={_OPTION: False})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


_KNOWN = _option_is_known()
VARIABLES = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
if _KNOWN:
    VARIABLES["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --{_OPTION}=false".strip()


def with_the_older_generator():
    """XLA reads its flags once, so within a process the option has to go with each compile."""
    usual = compiler.get_compile_options

    def quick(*args, **kwargs):
        options = usual(*args, **kwargs)
        if _KNOWN:
            options.env_option_overrides += [(_OPTION, False)]
        return options

    return mock.patch.object(compiler, "get_compile_options", quick)
