/* Loading a memory descriptor. The header that loads a structure has the descriptor for it. */
#ifndef BUSDMA_LOAD_MEM_H
#define BUSDMA_LOAD_MEM_H

#include <busdma/load.h>

/* Made by the memdesc_ functions. A load needs only the bytes once it has returned. */
struct memdesc {
	struct busdma_source md_source;
};

BUSDMA_INLINE struct memdesc
busdma_memdesc(struct busdma_source source)
{
	const struct memdesc mem = { source };

	return (mem);
}

BUSDMA_INLINE struct memdesc
memdesc_vaddr(void *vaddr, size_t len)
{
	return (busdma_memdesc(busdma_virtual_source(vaddr, len)));
}

BUSDMA_INLINE struct memdesc
memdesc_paddr(uint64_t paddr, size_t len)
{
	return (busdma_memdesc(busdma_physical_source(paddr, len)));
}

BUSDMA_INLINE struct memdesc
memdesc_vlist(bus_dma_segment_t *list, int count)
{
	return (busdma_memdesc(busdma_list_source(BUSDMA_VIRTUAL, list, count, SIZE_MAX)));
}

BUSDMA_INLINE struct memdesc
memdesc_plist(bus_dma_segment_t *list, int count)
{
	return (busdma_memdesc(busdma_list_source(BUSDMA_PHYSICAL, list, count, SIZE_MAX)));
}

BUSDMA_INLINE int
busdma_load_mem_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct memdesc *mem,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	return (busdma_load_and_call(dmat, map, mem == NULL ? busdma_invalid_source() : mem->md_source,
	    callback, arg, flags, site));
}

BUSDMA_INLINE int
bus_dmamap_load_mem(bus_dma_tag_t dmat, bus_dmamap_t map, struct memdesc *mem,
    bus_dmamap_callback_t *callback, void *arg, int flags)
{
	return (busdma_load_mem_at(dmat, map, mem, callback, arg, flags, NULL));
}
#define bus_dmamap_load_mem(...) busdma_load_mem_at(__VA_ARGS__, BUSDMA_LOAD_SITE)

#endif
