"""Turns a function of one particle into a function of eight at a time, with its branches and loops.

Numba compiles the user's function for plain numbers, so it has Python's meaning and Numba's checks. We then rewrite
LLVM's code for it, by whole-function vectorisation (Karrenberg and Hack 2011). Each number that differs between
particles becomes a `Vec`. Each basic block gets a mask of the lanes that have reached it, and is skipped if there are
none. A branch passes its lanes on to the blocks that they choose, and a loop goes round while any lane is still in it.
A function that draws counts is widened further, to the `GROUP` of `simd.counts`.

`reading` parses the code, `twins` has the vector forms of the functions that it may call, and `writing` does the rest.
Code that they do not know, such as any that makes an array, is `Unsuitable` and runs one particle at a time.
"""
