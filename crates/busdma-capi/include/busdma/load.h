/* bus_dmamap_load(), and what the other loads share. */
#ifndef BUSDMA_LOAD_H
#define BUSDMA_LOAD_H

#include <busdma/source.h>

/*
 * What became of a load. The library calls a callback only after a deferral. Otherwise that is done
 * here, with no frame of the library's on the stack, so that the callback may call kthread_exit().
 */
struct busdma_loaded {
	bus_dma_segment_t *segs; /* NULL after an error, and otherwise has room for one at least */
	int nseg;
	int error;
};

#define BUSDMA_WOULD_WAIT (-1)
/* A flag for a load whose caller only reads the segments, and so needs no copy of them. */
#define BUSDMA_SEGMENTS_UNCHANGED 0x20000
/*
 * A flag for a load whose caller answers BUSDMA_WOULD_WAIT with busdma_load_later(), and no other call.
 * The map then keeps the load's plan.
 */
#define BUSDMA_WILL_DEFER 0x40000
#define BUSDMA_DEFERRING(flags) (((flags) & BUS_DMA_NOWAIT) != 0 ? (flags) : (flags) | BUSDMA_WILL_DEFER)

/* These three never wait. */
BUSDMA_API struct busdma_loaded busdma_load(bus_dma_tag_t dmat, bus_dmamap_t map, void *buf,
    bus_size_t buflen, int flags, const char *site);
BUSDMA_API struct busdma_loaded busdma_load_source(bus_dma_tag_t dmat, bus_dmamap_t map,
    const struct busdma_source *source, int flags, const char *site);
BUSDMA_API struct busdma_loaded busdma_load_buffers(bus_dma_tag_t dmat, bus_dmamap_t map,
    const struct busdma_buffer *buffers, size_t count, int flags, const char *site);
/* For a load that has just given BUSDMA_WOULD_WAIT. Only `arg` and `site` may be NULL. */
BUSDMA_API struct busdma_loaded busdma_load_later(bus_dmamap_t map,
    const struct busdma_source *source, int flags, bus_dmamap_callback_t *callback, void *arg,
    const char *site);

BUSDMA_INLINE int
busdma_error_now(struct busdma_loaded loaded)
{
	return (loaded.error == BUSDMA_WOULD_WAIT ? ENOMEM : loaded.error);
}

/* Many callbacks read the first segment without looking at the error. */
#define BUSDMA_SEGMENTS(loaded, none) ((loaded).error == 0 ? (loaded).segs : &(none))

/* Defers the load if it must and may wait, or else tells the callback, which alone hears of EFBIG. */
BUSDMA_INLINE int
busdma_finish_load(struct busdma_loaded loaded, bus_dmamap_t map, const struct busdma_source *source,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	if (loaded.error == BUSDMA_WOULD_WAIT && (flags & BUS_DMA_NOWAIT) == 0)
		loaded = busdma_load_later(map, source, flags, callback, arg, site);
	int error = busdma_errno(busdma_error_now(loaded));
	bus_dma_segment_t none = { 0, 0 };
	if (error != EINPROGRESS)
		callback(arg, BUSDMA_SEGMENTS(loaded, none), loaded.nseg, error);
	return (error == EFBIG ? 0 : error);
}

BUSDMA_INLINE int
busdma_load_and_call(bus_dma_tag_t dmat, bus_dmamap_t map, struct busdma_source source,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	if (callback == NULL)
		return (EINVAL);
	struct busdma_loaded loaded =
	    busdma_load_source(dmat, map, &source, BUSDMA_DEFERRING(flags), site);
	return (busdma_finish_load(loaded, map, &source, callback, arg, flags, site));
}

/* Ends a load that is never deferred, and whose every error is returned too. */
BUSDMA_INLINE int
busdma_finish_load2(struct busdma_loaded loaded, bus_size_t size, bus_dmamap_callback2_t *callback,
    void *arg)
{
	int error = busdma_error_now(loaded);
	bus_dma_segment_t none = { 0, 0 };

	callback(arg, BUSDMA_SEGMENTS(loaded, none), loaded.nseg, error == 0 ? size : 0, error);
	return (error);
}

BUSDMA_INLINE int
busdma_load_at(bus_dma_tag_t dmat, bus_dmamap_t map, void *buf, bus_size_t buflen,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	if (callback == NULL)
		return (EINVAL);
	struct busdma_loaded loaded = busdma_load(dmat, map, buf, buflen, BUSDMA_DEFERRING(flags), site);
	if (__builtin_expect(loaded.error == 0, 1)) {
		callback(arg, loaded.segs, loaded.nseg, 0);
		return (0);
	}
	const struct busdma_source source = busdma_virtual_source(buf, buflen);
	return (busdma_finish_load(loaded, map, &source, callback, arg, flags, site));
}

BUSDMA_INLINE int
bus_dmamap_load(bus_dma_tag_t dmat, bus_dmamap_t map, void *buf, bus_size_t buflen,
    bus_dmamap_callback_t *callback, void *arg, int flags)
{
	return (busdma_load_at(dmat, map, buf, buflen, callback, arg, flags, NULL));
}
#define bus_dmamap_load(...) busdma_load_at(__VA_ARGS__, BUSDMA_SITE)

#endif
