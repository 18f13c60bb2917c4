/* One description for every kind of buffer, and its load. */
#ifndef BUSDMA_SYS_MEMDESC_H
#define BUSDMA_SYS_MEMDESC_H

#include <busdma/load_mem.h>

/*
 * A port with its own layouts gets the descriptors that need no structure, and those of each
 * <busdma/load_*.h> that it includes. But one that has defined VM_PAGE_TO_PHYS, and has included no
 * header that uses it, is taken to have all four structures.
 */
#if !defined(BUSDMA_OWN_LAYOUTS) || (defined(VM_PAGE_TO_PHYS) && !defined(BUSDMA_LOAD_PAGES_H))
#include <busdma/load_ccb.h>
#include <busdma/load_mbuf.h>
#include <busdma/load_uio.h>
#endif

#endif
