/*
 * Loading a bio. It uses bio_flags, bio_data, bio_bcount, the three bio_ma fields and
 * VM_PAGE_TO_PHYS; and BIO_VLIST if that is a macro.
 */
#ifndef BUSDMA_LOAD_BIO_H
#define BUSDMA_LOAD_BIO_H

#include <busdma/load_pages.h>
#ifndef BUSDMA_OWN_LAYOUTS
#include <sys/bio.h>
#endif

#ifdef BIO_VLIST
/* bio_data lists bio_ma_n virtual ranges, and the request starts bio_ma_offset bytes into them. */
BUSDMA_INLINE enum busdma_piece
busdma_next_in_bio_list(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	const struct bio *bio = (const struct bio *)source->object;
	const bus_dma_segment_t *list = (const bus_dma_segment_t *)(const void *)bio->bio_data;
	size_t skip = cursor->index == 0 ? (size_t)bio->bio_ma_offset : 0;

	if (cursor->done == source->len)
		return (BUSDMA_END);
	while (list != NULL && cursor->index < source->number) {
		const bus_dma_segment_t *entry = &list[cursor->index++];

		if (skip < entry->ds_len) {
			cursor->pointer = (const void *)(uintptr_t)(entry->ds_addr + skip);
			busdma_take(cursor, entry->ds_len - skip, source->len);
			return (BUSDMA_VIRTUAL);
		}
		skip -= entry->ds_len;
	}
	return (BUSDMA_INVALID);
}
#endif

BUSDMA_INLINE struct busdma_source
busdma_bio_source(const struct bio *bio)
{
	if (bio == NULL)
		return (busdma_invalid_source());
	int64_t len = bio->bio_bcount;
	if (len < 0)
		return (busdma_invalid_source());
#ifdef BIO_VLIST
	if ((bio->bio_flags & BIO_VLIST) != 0) {
		int64_t count = bio->bio_ma_n;
		const struct busdma_source list = { busdma_next_in_bio_list, bio, (uint64_t)count,
			(size_t)len };

		return (count < 0 ? busdma_invalid_source() : list);
	}
#endif
	if ((bio->bio_flags & BIO_UNMAPPED) == 0)
		return (busdma_virtual_source(bio->bio_data, (size_t)len));
	int64_t offset = bio->bio_ma_offset, room = (int64_t)bio->bio_ma_n * (int64_t)PAGE_SIZE;
	if (offset < 0 || len > room - offset)
		return (busdma_invalid_source());
	return (busdma_pages_source(bio->bio_ma, (size_t)offset, (size_t)len));
}

BUSDMA_INLINE struct memdesc
memdesc_bio(struct bio *bio)
{
	return (busdma_memdesc(busdma_bio_source(bio)));
}

BUSDMA_INLINE int
busdma_load_bio_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct bio *bio,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	return (busdma_load_pages_and_call(dmat, map, busdma_bio_source(bio), callback, arg, flags, site));
}

BUSDMA_INLINE int
bus_dmamap_load_bio(bus_dma_tag_t dmat, bus_dmamap_t map, struct bio *bio,
    bus_dmamap_callback_t *callback, void *arg, int flags)
{
	return (busdma_load_bio_at(dmat, map, bio, callback, arg, flags, NULL));
}
#define bus_dmamap_load_bio(...) busdma_load_bio_at(__VA_ARGS__, BUSDMA_LOAD_SITE)

#endif
