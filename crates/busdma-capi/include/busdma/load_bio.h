/* Loading a bio. It uses bio_flags, bio_data, bio_bcount, the three bio_ma fields and VM_PAGE_TO_PHYS. */
#ifndef BUSDMA_LOAD_BIO_H
#define BUSDMA_LOAD_BIO_H

#include <busdma/load.h>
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

BUSDMA_INLINE struct busdma_source
busdma_bio_source(const struct bio *bio)
{
	if (bio == NULL)
		return (busdma_invalid_source());
	int64_t len = bio->bio_bcount;
	if (len < 0)
		return (busdma_invalid_source());
	if ((bio->bio_flags & BIO_UNMAPPED) == 0)
		return (busdma_virtual_source(bio->bio_data, (size_t)len));
	int64_t offset = bio->bio_ma_offset, room = (int64_t)bio->bio_ma_n * (int64_t)PAGE_SIZE;
	if (offset < 0 || len > room - offset)
		return (busdma_invalid_source());
	return (busdma_pages_source(bio->bio_ma, (size_t)offset, (size_t)len));
}

BUSDMA_INLINE int
busdma_load_bio_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct bio *bio,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	return (busdma_load_and_call(dmat, map, busdma_bio_source(bio), callback, arg, flags, site));
}

BUSDMA_INLINE int
bus_dmamap_load_bio(bus_dma_tag_t dmat, bus_dmamap_t map, struct bio *bio,
    bus_dmamap_callback_t *callback, void *arg, int flags)
{
	return (busdma_load_bio_at(dmat, map, bio, callback, arg, flags, NULL));
}
#define bus_dmamap_load_bio(...) busdma_load_bio_at(__VA_ARGS__, BUSDMA_SITE)

#endif
