"""The beams as systems."""

import ltpfloq as lf


def system_of(beam, **options):
    return lf.LTPSystem.second_order(*beam.arguments(), omega=beam.omega, **options)


def uneven(petsc, whole):
    """A PETSc matrix of which the first of several ranks owns no rows."""
    world, n = petsc.COMM_WORLD, whole.shape[0]
    cuts = (
        [0, *(n * j // (world.size - 1) for j in range(world.size))] if world.size > 1 else [0, n]
    )
    rows = whole.tocsr()[cuts[world.rank] : cuts[world.rank + 1]]
    indices = (part.astype(petsc.IntType) for part in (rows.indptr, rows.indices))
    return petsc.Mat().createAIJ([(rows.shape[0], n)] * 2, csr=(*indices, rows.data + 0j))
