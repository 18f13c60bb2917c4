/* bus_dma(9), and outside a kernel bus_space(9). */
#ifndef BUSDMA_MACHINE_BUS_H
#define BUSDMA_MACHINE_BUS_H

#include <busdma/load.h>
#include <busdma/template.h>

/*
 * A port with its own mbuf, uio, bio, CCB or cryptop defines BUSDMA_OWN_LAYOUTS, and includes each
 * <busdma/load_*.h> that it wants after the structure.
 */
#ifndef BUSDMA_OWN_LAYOUTS
#include <busdma/load_crp.h>
#include <sys/memdesc.h>
#endif

#if __STDC_HOSTED__
#include <busdma/space_forms.h>
#include <sys/bus.h>
#endif

#endif
