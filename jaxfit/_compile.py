"""`jax.jit` and `lax.scan`, tuned for long loops over a small state."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import find_top_trace

from jaxfit._programs import keeping, kept

try:
    from jax.experimental.scheduling_groups import xla_metadata_call
except ImportError:
    # The call is experimental. Without it the loops are slower, and give the same numbers.
    xla_metadata_call = None  # type: ignore[assignment]

Output = TypeVar("Output")
_wrapping = threading.Lock()


def compiled(
    *static: str, brief: bool = False
) -> Callable[[Callable[..., Output]], Callable[..., Output]]:
    """Compile a function, with the named arguments static. It then takes NumPy arrays too.

    A `brief` function runs for less time than XLA would spend on optimizing it.
    """

    def decorate(function: Callable[..., Output]) -> Callable[..., Output]:
        plain, signature = jax.jit(function, static_argnames=static), inspect.signature(function)
        options = (
            {"xla_backend_optimization_level": 0} if brief else {"xla_cpu_prefer_vector_width": 512}
        )
        tune = functools.partial(jax.jit, static_argnames=static, compiler_options=options)
        tuned = tune(function)

        @functools.cache
        def from_disk() -> Callable[..., Output]:
            # A kept program's outputs are bound to its device. Unless all inputs are too, each
            # mixture of bound and unbound ones is compiled anew.
            device = jax.device_put(0.0, jax.devices()[0]).sharding
            return tune(kept(function, static), in_shardings=device)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # JAX accepts compiler options only on the outermost transformation.
            if not is_outermost():
                return plain(*args, **kwargs)
            if not keeping():
                return tuned(*args, **kwargs)
            # Threads that each made their own wrapper would each compile the program.
            with _wrapping:
                shared = from_disk()
            return shared(*(signature.bind(*args, **kwargs).args if kwargs else args))

        return call

    return decorate


def is_outermost() -> bool:
    """False under `jax.jit`, `jax.grad` or `jax.vmap`."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def fused(loop: Callable[..., Output], carry: Any, *inputs: Any) -> Output:
    """Call a function that loops, compiled as one kernel on a CPU.

    Left alone, XLA dispatches each operation of the body in turn, which costs several times the
    arithmetic of a neuron. Keep the body elementwise: this form has no sort, scatter or solve.
    """
    # XLA aborts on an empty array in the fused form, as a model with no gates has.
    empty = any(0 in jnp.shape(leaf) for leaf in jax.tree.leaves(carry))
    if xla_metadata_call is None or jax.default_backend() != "cpu" or empty:
        return loop(carry, *inputs)
    # It aborts on an unused argument too. A closure passes on only the inputs that are used.
    kernel = {"xla_cpu_small_call": "true", "inlineable": "false"}
    return xla_metadata_call(lambda carry: loop(carry, *inputs), **kernel)(carry)


def fused_scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, inputs: Any) -> Any:
    return fused(functools.partial(jax.lax.scan, step), carry, inputs)


def fused_while(condition: Callable[[Any], Any], step: Callable[[Any], Any], carry: Any) -> Any:
    return fused(functools.partial(jax.lax.while_loop, condition, step), carry)
