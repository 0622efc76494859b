"""The passes from bytecode to machine code.

Numba optimises each function and makes its machine code, and does both again in every caller that it is inlined
into. Here that happens once, to the whole kernel.
"""

import gc
from functools import cache
from typing import Any

from llvmlite import binding as llvm
from numba.core import config, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass

from ssm_kernels.lean.lowering import DirectLower

_NEEDLESS = (
    untyped_passes.InlineClosureLikes,  # Kernels have no closures,
    typed_passes.NopythonRewrites,  # no expressions in whole arrays,
    typed_passes.IRLegalization,  # and no references to release.
    typed_passes.AnnotateTypes,  # It keeps all of the IR alive, for `inspect_types`.
)


class _KernelLibrary(JITCodeLibrary):
    """One run of the optimiser. Numba's earlier runs are there to remove reference counts."""

    def __init__(self, codegen: Any, name: str, compiler: "LeanCompiler") -> None:
        super().__init__(codegen, name)
        self._level, self._unroll, self._vectorise = compiler.level, compiler.unroll, compiler.vectorise
        self.on_demand: set[Any] = set()  # The calls by address that this code can make.

    def add_linking_library(self, library: Any) -> None:
        super().add_linking_library(library)
        self.on_demand.update(getattr(library, "on_demand", ()))

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=min(self._level, int(config.OPT)))
        options.loop_vectorization = self._vectorise and config.LOOP_VECTORIZE
        options.slp_vectorization = self._vectorise and config.SLP_VECTORIZE
        options.loop_unrolling = options.loop_interleaving = self._unroll
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _StepLibrary(_KernelLibrary):
    """Code that is only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "ssm_lowering"
    lowering_class = DirectLower

    def run_pass(self, state: Any) -> bool:
        kind = _StepLibrary if state.flags.no_compile else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname, state.pipeline)
        state.library.enable_object_caching()
        return bool(super().run_pass(state))


@cache
class _RememberedTyping:
    """A typing context that answers each question once. Numba's own tries dozens of templates at every x[i]."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._calls: dict[Any, Any] = {}
        self.resolve_getattr = cache(context.resolve_getattr)
        self.resolve_setitem = cache(context.resolve_setitem)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        key = function, tuple(args), tuple(dict(keywords).items())
        if self._calls.get(key) is None:
            self._calls[key] = self._context.resolve_function_type(function, args, keywords)
        return self._calls[key]


class LeanCompiler(CompilerBase):
    level, unroll, vectorise = 3, True, True

    def define_pipelines(self) -> list[Any]:
        self.state.typingctx = _RememberedTyping(self.state.typingctx)
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_Lowering if kind is typed_passes.NativeLowering else kind, description)
            for kind, description in manager.passes
            if kind not in _NEEDLESS
        ]
        manager.finalize()
        return [manager]

    def compile_extra(self, func: Any) -> Any:
        """The garbage collector waits, as it would search millions of new objects that are all in use."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


class RolledCompiler(LeanCompiler):
    unroll = False


class LightCompiler(LeanCompiler):
    level, unroll, vectorise = 1, False, False


COMPILERS = {"full": LeanCompiler, "rolled": RolledCompiler, "light": LightCompiler}
