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
	return (BUSDMA_PHYSICAL);
}

BUSDMA_INLINE struct busdma_source
busdma_pages_source(const vm_page_t *pages, size_t offset, size_t len)
{
	const struct busdma_source source = { busdma_next_page, pages, offset, len };

	return (source);
}

BUSDMA_INLINE struct memdesc
memdesc_vmpages(vm_page_t *pages, size_t len, unsigned int offset)
{
	return (busdma_memdesc(busdma_pages_source(pages, offset, len)));
}

#endif
