/* Loading an array of pages. It uses vm_page_t and VM_PAGE_TO_PHYS. */
#ifndef BUSDMA_LOAD_PAGES_H
#define BUSDMA_LOAD_PAGES_H

#include <busdma/load_mem.h>
#ifndef BUSDMA_OWN_LAYOUTS
#include <sys/bio.h>
#endif

BUSDMA_INLINE enum busdma_piece
busdma_next_page(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	if (cursor->done == source->len)
		return (BUSDMA_END);
	size_t position = (size_t)source->number + cursor->done, offset = position % PAGE_SIZE;
	const vm_page_t *pages = (const vm_page_t *)source->object;
	if (pages == NULL || pages[position / PAGE_SIZE] == NULL)
		return (BUSDMA_INVALID);
	cursor->physical = VM_PAGE_TO_PHYS(pages[position / PAGE_SIZE]) + offset;
	busdma_take(cursor, PAGE_SIZE - offset, source->len);
	return (BUSDMA_PAGE);
}

BUSDMA_FILLER(busdma_fill_pages, busdma_next_page)

BUSDMA_INLINE struct busdma_source
busdma_pages_source(const vm_page_t *pages, size_t offset, size_t len)
{
	const struct busdma_source source = { busdma_next_page, pages, offset, len };

	return (source);
}

/* As busdma_load_and_call, for a source that may well be pages. */
BUSDMA_INLINE int
busdma_load_pages_and_call(bus_dma_tag_t dmat, bus_dmamap_t map, struct busdma_source source,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	if (callback == NULL || source.next != busdma_next_page)
		return (busdma_load_and_call(dmat, map, source, callback, arg, flags, site));
	struct busdma_loaded loaded =
	    busdma_load_with(dmat, map, source, busdma_next_page, busdma_fill_pages, flags, site);
	return (busdma_finish_load(loaded, map, callback, arg, site));
}

BUSDMA_INLINE struct memdesc
memdesc_vmpages(vm_page_t *pages, size_t len, unsigned int offset)
{
	return (busdma_memdesc(busdma_pages_source(pages, offset, len)));
}

#endif
