"""The process that compiles one exported function. It is run as a script, and imports nothing of jaxbeam.

It reads a pickled request from its input, and writes the pickled executable to its output. It ends as soon as its input
closes, so it never outlives the process that started it.
"""

import os
import pickle
import sys
import threading


def main() -> None:
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing that a library prints gets into the answer

    import jax
    from jax.experimental import serialize_executable

    module, options = pickle.load(sys.stdin.buffer)
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
    exported = jax.export.deserialize(module)
    types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in exported.in_avals]
    pickle.dump(serialize_executable.serialize(jax.jit(exported.call).lower(*types).compile(options)), answer)
    answer.close()
    os._exit(0)


if __name__ == "__main__":
    main()
