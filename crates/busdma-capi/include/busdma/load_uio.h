/* Loading a uio. It uses uio_iov, uio_iovcnt, uio_resid, uio_segflg and uio_td. */
#ifndef BUSDMA_LOAD_UIO_H
#define BUSDMA_LOAD_UIO_H

#include <busdma/load_mem.h>
#ifndef BUSDMA_OWN_LAYOUTS
#include <busdma/uio.h>
#endif

/* What the platform's translate_user is given for a UIO_USERSPACE load. NULL is invalid. */
#ifndef BUSDMA_UIO_SPACE
#define BUSDMA_UIO_SPACE(uio) ((uio)->uio_td == NULL ? NULL : (uio)->uio_td->td_proc)
#endif

BUSDMA_INLINE enum busdma_piece
busdma_next_iovec(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	const struct uio *uio = (const struct uio *)source->object;

	do {
		if (cursor->index == source->number || cursor->done == source->len)
			return (BUSDMA_END);
		cursor->pointer = uio->uio_iov[cursor->index].iov_base;
		busdma_take(cursor, uio->uio_iov[cursor->index++].iov_len, source->len);
	} while (cursor->len == 0);
	if (uio->uio_segflg != UIO_USERSPACE)
		return (BUSDMA_VIRTUAL);
	cursor->space = BUSDMA_UIO_SPACE(uio);
	return (cursor->space != NULL ? BUSDMA_USER : BUSDMA_INVALID);
}

BUSDMA_FILLER(busdma_fill_iovecs, busdma_next_iovec)

BUSDMA_INLINE struct busdma_source
busdma_uio_source(const struct uio *uio)
{
	if (uio == NULL)
		return (busdma_invalid_source());
	int64_t count = uio->uio_iovcnt, resid = uio->uio_resid;
	const void *iov = uio->uio_iov;
	if (count < 0 || resid < 0 || (count != 0 && iov == NULL))
		return (busdma_invalid_source());
	const struct busdma_source source = { busdma_next_iovec, uio, (uint64_t)count, (size_t)resid };
	return (source);
}

BUSDMA_INLINE struct memdesc
memdesc_uio(struct uio *uio)
{
	return (busdma_memdesc(busdma_uio_source(uio)));
}

BUSDMA_INLINE int
busdma_load_uio_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct uio *uio,
    bus_dmamap_callback2_t *callback, void *arg, int flags, const char *site)
{
	if (callback == NULL)
		return (EINVAL);
	const struct busdma_source source = busdma_uio_source(uio);
	flags |= BUS_DMA_NOWAIT;
	struct busdma_loaded loaded = source.next == busdma_next_iovec ?
	    busdma_load_with(dmat, map, source, busdma_next_iovec, busdma_fill_iovecs, flags, site) :
	    busdma_load_source(dmat, map, &source, flags, site);
	return (busdma_finish_load2(loaded, source.len, callback, arg));
}

BUSDMA_INLINE int
bus_dmamap_load_uio(bus_dma_tag_t dmat, bus_dmamap_t map, struct uio *uio,
    bus_dmamap_callback2_t *callback, void *arg, int flags)
{
	return (busdma_load_uio_at(dmat, map, uio, callback, arg, flags, NULL));
}
#define bus_dmamap_load_uio(...) busdma_load_uio_at(__VA_ARGS__, BUSDMA_LOAD_SITE)

#endif
