/* Loading mbuf chains. It uses m_next, m_data, m_len and m_pkthdr.len. */
#ifndef BUSDMA_LOAD_MBUF_H
#define BUSDMA_LOAD_MBUF_H

#include <busdma/load.h>
#ifndef BUSDMA_OWN_LAYOUTS
#include <sys/mbuf.h>
#endif

BUSDMA_INLINE enum busdma_piece
busdma_next_mbuf(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	(void)source;
	for (const struct mbuf *m = (const struct mbuf *)cursor->item; m != NULL; m = m->m_next) {
		long len = m->m_len;

		if (len < 0)
			return (BUSDMA_INVALID);
		if (len == 0)
			continue;
		cursor->item = m->m_next;
		cursor->pointer = m->m_data;
		cursor->len = (size_t)len;
		return (BUSDMA_VIRTUAL);
	}
	return (BUSDMA_END);
}

BUSDMA_INLINE struct busdma_source
busdma_mbuf_source(const struct mbuf *m)
{
	if (m == NULL)
		return (busdma_invalid_source());
	const struct busdma_source source = { busdma_next_mbuf, m, 0, (size_t)m->m_pkthdr.len };
	return (source);
}

/* An ordinary packet is listed here, which costs less than a call for each mbuf. */
BUSDMA_INLINE struct busdma_loaded
busdma_load_chain(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *first, int flags,
    const char *site)
{
	struct busdma_buffer buffers[16], *end = buffers;

	for (const struct mbuf *m = first; m != NULL && end != buffers + 16; m = m->m_next) {
		long len = m->m_len;

		if (len <= 0 || m->m_data == NULL)
			break;
		end->pointer = m->m_data;
		end++->len = (size_t)len;
		if (m->m_next == NULL)
			return (busdma_load_buffers(dmat, map, buffers, (size_t)(end - buffers), flags,
			    site));
	}
	const struct busdma_source source = busdma_mbuf_source(first);
	return (busdma_load_source(dmat, map, &source, flags, site));
}

BUSDMA_INLINE int
busdma_load_mbuf_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *m,
    bus_dmamap_callback2_t *callback, void *arg, int flags, const char *site)
{
	if (callback == NULL)
		return (EINVAL);
	return (busdma_finish_load2(busdma_load_chain(dmat, map, m, flags, site),
	    busdma_mbuf_source(m).len, callback, arg));
}

BUSDMA_INLINE int
bus_dmamap_load_mbuf(bus_dma_tag_t dmat, bus_dmamap_t map, struct mbuf *mbuf,
    bus_dmamap_callback2_t *callback, void *arg, int flags)
{
	return (busdma_load_mbuf_at(dmat, map, mbuf, callback, arg, flags, NULL));
}
#define bus_dmamap_load_mbuf(...) busdma_load_mbuf_at(__VA_ARGS__, BUSDMA_SITE)

BUSDMA_INLINE int
busdma_load_mbuf_sg_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *m,
    bus_dma_segment_t *segs, int *nsegs, int flags, const char *site)
{
	if (segs == NULL || nsegs == NULL)
		return (EINVAL);
	struct busdma_loaded loaded = busdma_load_chain(dmat, map, m, flags, site);
	for (int i = 0; i < loaded.nseg; i++)
		segs[i] = loaded.segs[i];
	*nsegs = loaded.nseg;
	return (busdma_error_now(loaded));
}

/* `segs` has room for the tag's nsegments. */
BUSDMA_INLINE int
bus_dmamap_load_mbuf_sg(bus_dma_tag_t dmat, bus_dmamap_t map, struct mbuf *mbuf,
    bus_dma_segment_t *segs, int *nsegs, int flags)
{
	return (busdma_load_mbuf_sg_at(dmat, map, mbuf, segs, nsegs, flags, NULL));
}
#define bus_dmamap_load_mbuf_sg(...) busdma_load_mbuf_sg_at(__VA_ARGS__, BUSDMA_SITE)

#endif
