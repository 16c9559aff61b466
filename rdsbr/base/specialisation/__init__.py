"""This package compiles kernels that are specialised to one reaction network, by partial evaluation.

`kernels.py` is the entry point. It has `tracer.py` interpret a kernel's source, with the help of `arrays.py` and
`merging.py`. `emit.py` writes the remaining work as LLVM code, which `native.py` compiles and caches.
"""
