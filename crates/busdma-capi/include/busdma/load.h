/* bus_dmamap_load(), and what the other loads share. */
#ifndef BUSDMA_LOAD_H
#define BUSDMA_LOAD_H

#include <busdma/source.h>

/*
 * What became of a load. The library calls a callback only after a deferral. Otherwise that is done
 * here, with no frame of the library's on the stack, so that the callback may call kthread_exit().
 */
struct busdma_loaded {
	bus_dma_segment_t *segs;
	int nseg; /* 0 after an error */
	int error;
};

/* A flag for a load whose caller only reads the segments, and so needs no copy of them. */
#define BUSDMA_SEGMENTS_UNCHANGED 0x20000

BUSDMA_API struct busdma_loaded busdma_load(bus_dma_tag_t dmat, bus_dmamap_t map, const void *buf,
    bus_size_t buflen, int flags, const char *site);
/* `batch` has its source's first pieces. */
BUSDMA_API struct busdma_loaded busdma_load_batch(bus_dma_tag_t dmat, bus_dmamap_t map,
    struct busdma_batch *batch, int flags, const char *site);
/* Gives its callback to a load that has just been deferred. */
BUSDMA_API void busdma_load_later(bus_dmamap_t map, bus_dmamap_callback_t *callback, void *arg,
    const char *site);

/* Loads a source whose walker is `next`, for which `fill` was made. */
BUSDMA_INLINE __attribute__((__always_inline__)) struct busdma_loaded
busdma_load_with(bus_dma_tag_t dmat, bus_dmamap_t map, struct busdma_source source, busdma_next_t *next,
    void (*fill)(struct busdma_batch *, int), int flags, const char *site)
{
	struct busdma_batch batch;

	batch.fill = fill;
	batch.first = batch.fragments;
	busdma_fill_with(&batch, source, next, 1);
	return (busdma_load_batch(dmat, map, &batch, flags, site));
}

BUSDMA_INLINE struct busdma_loaded
busdma_load_source(bus_dma_tag_t dmat, bus_dmamap_t map, const struct busdma_source *source, int flags,
    const char *site)
{
	if (source->next == busdma_next_virtual)
		return (busdma_load(dmat, map, source->object, source->len, flags, site));
	return (busdma_load_with(dmat, map, *source, source->next, busdma_fill_any, flags, site));
}

/* Many callbacks read the first segment without looking at the count or the error. */
#define BUSDMA_SEGMENTS(loaded, none) ((loaded).nseg != 0 ? (loaded).segs : &(none))

/* Tells the callback, now or after a deferral. It alone hears of EFBIG. */
BUSDMA_INLINE int
busdma_finish_load(struct busdma_loaded loaded, bus_dmamap_t map, bus_dmamap_callback_t *callback,
    void *arg, const char *site)
{
	if (__builtin_expect(loaded.nseg != 0, 1)) {
		callback(arg, loaded.segs, loaded.nseg, 0);
		return (0);
	}
	int error = busdma_errno(loaded.error);
	bus_dma_segment_t none = { 0, 0 };
	if (error == EINPROGRESS)
		busdma_load_later(map, callback, arg, site);
	else
		callback(arg, &none, 0, error);
	return (error == EFBIG ? 0 : error);
}

BUSDMA_INLINE int
busdma_load_and_call(bus_dma_tag_t dmat, bus_dmamap_t map, struct busdma_source source,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	if (callback == NULL)
		return (EINVAL);
	struct busdma_loaded loaded = busdma_load_source(dmat, map, &source, flags, site);
	return (busdma_finish_load(loaded, map, callback, arg, site));
}

/* Ends a load that is never deferred, and whose every error is returned too. */
BUSDMA_INLINE int
busdma_finish_load2(struct busdma_loaded loaded, bus_size_t size, bus_dmamap_callback2_t *callback,
    void *arg)
{
	bus_dma_segment_t none = { 0, 0 };

	callback(arg, BUSDMA_SEGMENTS(loaded, none), loaded.nseg, loaded.error == 0 ? size : 0,
	    loaded.error);
	return (loaded.error);
}

BUSDMA_INLINE int
busdma_load_at(bus_dma_tag_t dmat, bus_dmamap_t map, void *buf, bus_size_t buflen,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	if (callback == NULL)
		return (EINVAL);
	struct busdma_loaded loaded = busdma_load(dmat, map, buf, buflen, flags, site);
	return (busdma_finish_load(loaded, map, callback, arg, site));
}

BUSDMA_INLINE int
bus_dmamap_load(bus_dma_tag_t dmat, bus_dmamap_t map, void *buf, bus_size_t buflen,
    bus_dmamap_callback_t *callback, void *arg, int flags)
{
	return (busdma_load_at(dmat, map, buf, buflen, callback, arg, flags, NULL));
}
#define bus_dmamap_load(...) busdma_load_at(__VA_ARGS__, BUSDMA_LOAD_SITE)

#endif
