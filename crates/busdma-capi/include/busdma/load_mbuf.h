/*
 * Loading mbuf chains. It uses m_next, m_data, m_len and m_pkthdr.len; and if M_EXTPG is a macro,
 * m_flags and the m_epg_ fields.
 */
#ifndef BUSDMA_LOAD_MBUF_H
#define BUSDMA_LOAD_MBUF_H

#include <busdma/load_mem.h>
#ifndef BUSDMA_OWN_LAYOUTS
#include <sys/mbuf.h>
#endif

#ifdef M_EXTPG
#define BUSDMA_MBUF_UNMAPPED(m) (((m)->m_flags & M_EXTPG) != 0)

/*
 * An unmapped mbuf is a header, physical pages and a trailer, and its m_data is an offset into the
 * three. This gives the piece that follows the mbuf's first `cursor->done` bytes.
 */
BUSDMA_INLINE enum busdma_piece
busdma_next_unmapped(const struct mbuf *m, struct busdma_cursor *cursor)
{
	size_t position = (uintptr_t)m->m_data + cursor->done, len = (size_t)m->m_len;
	size_t header = m->m_epg_hdrlen, pages = m->m_epg_npgs, trailer = m->m_epg_trllen;

	if (position < header) {
		cursor->pointer = m->m_epg_hdr + position;
		busdma_take(cursor, header - position, len);
		return (BUSDMA_VIRTUAL);
	}
	position -= header;
	for (size_t page = 0; page < pages; page++) {
		size_t start = page == 0 ? m->m_epg_1st_off : 0;
		size_t size = page == pages - 1 ? m->m_epg_last_len : PAGE_SIZE - start;

		if (position < size) {
			cursor->physical = m->m_epg_pa[page] + start + position;
			busdma_take(cursor, size - position, len);
			return (BUSDMA_PAGE);
		}
		position -= size;
	}
	if (position >= trailer)
		return (BUSDMA_INVALID);
	cursor->pointer = m->m_epg_trail + position;
	busdma_take(cursor, trailer - position, len);
	return (BUSDMA_VIRTUAL);
}
#else
#define BUSDMA_MBUF_UNMAPPED(m) 0
#endif

/* The source's number is nonzero if it ends with its first mbuf, whatever follows that. */
BUSDMA_INLINE enum busdma_piece
busdma_next_mbuf(const struct busdma_source *source, struct busdma_cursor *cursor)
{
	for (const struct mbuf *m; (m = (const struct mbuf *)cursor->item) != NULL;) {
		long len = m->m_len;

		if (len < 0)
			return (BUSDMA_INVALID);
#ifdef M_EXTPG
		if (BUSDMA_MBUF_UNMAPPED(m) && cursor->done < (size_t)len)
			return (busdma_next_unmapped(m, cursor));
		cursor->done = 0;
#endif
		cursor->item = source->number != 0 ? NULL : m->m_next;
		if (len != 0 && !BUSDMA_MBUF_UNMAPPED(m)) {
			cursor->pointer = m->m_data;
			cursor->len = (size_t)len;
			return (BUSDMA_CLUSTER);
		}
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

BUSDMA_INLINE struct memdesc
memdesc_mbuf(struct mbuf *mbuf)
{
	return (busdma_memdesc(busdma_mbuf_source(mbuf)));
}

BUSDMA_FILLER(busdma_fill_mbufs, busdma_next_mbuf)

/* It is a call, so that only a chain's load has a batch in its frame. */
static __attribute__((__noinline__, __unused__)) struct busdma_loaded
busdma_load_chain(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *m, int flags, const char *site)
{
	const struct busdma_source source = { busdma_next_mbuf, m, 0, 0 }, invalid = busdma_invalid_source();

	if (m == NULL)
		return (busdma_load_source(dmat, map, &invalid, flags, site));
	return (busdma_load_with(dmat, map, source, busdma_next_mbuf, busdma_fill_mbufs, flags, site));
}

/* These loads are never deferred. */
BUSDMA_INLINE struct busdma_loaded
busdma_load_mbufs(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *m, int flags, const char *site)
{
	flags |= BUS_DMA_NOWAIT | BUS_DMA_LOAD_MBUF;
	if (m != NULL && m->m_next == NULL && m->m_len >= 0 && !BUSDMA_MBUF_UNMAPPED(m))
		return (busdma_load(dmat, map, m->m_data, (size_t)m->m_len, flags, site));
	return (busdma_load_chain(dmat, map, m, flags, site));
}

BUSDMA_INLINE int
busdma_load_mbuf_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *m,
    bus_dmamap_callback2_t *callback, void *arg, int flags, const char *site)
{
	if (callback == NULL)
		return (EINVAL);
	return (busdma_finish_load2(busdma_load_mbufs(dmat, map, m, flags, site),
	    busdma_mbuf_source(m).len, callback, arg));
}

BUSDMA_INLINE int
bus_dmamap_load_mbuf(bus_dma_tag_t dmat, bus_dmamap_t map, struct mbuf *mbuf,
    bus_dmamap_callback2_t *callback, void *arg, int flags)
{
	return (busdma_load_mbuf_at(dmat, map, mbuf, callback, arg, flags, NULL));
}
#define bus_dmamap_load_mbuf(...) busdma_load_mbuf_at(__VA_ARGS__, BUSDMA_LOAD_SITE)

BUSDMA_INLINE int
busdma_load_mbuf_sg_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *m,
    bus_dma_segment_t *segs, int *nsegs, int flags, const char *site)
{
	if (segs == NULL || nsegs == NULL)
		return (EINVAL);
	struct busdma_loaded loaded = busdma_load_mbufs(dmat, map, m, flags | BUSDMA_SEGMENTS_UNCHANGED, site);
	for (int i = 0; i < loaded.nseg; i++) {
		/* The compiler would call memcpy, or warn where `segs` has room for just one, if it saw through this. */
		__asm__("" : "+r"(segs));
		*segs++ = loaded.segs[i];
	}
	*nsegs = loaded.nseg;
	return (loaded.error);
}

/* `segs` has room for the tag's nsegments. */
BUSDMA_INLINE int
bus_dmamap_load_mbuf_sg(bus_dma_tag_t dmat, bus_dmamap_t map, struct mbuf *mbuf,
    bus_dma_segment_t *segs, int *nsegs, int flags)
{
	return (busdma_load_mbuf_sg_at(dmat, map, mbuf, segs, nsegs, flags, NULL));
}
#define bus_dmamap_load_mbuf_sg(...) busdma_load_mbuf_sg_at(__VA_ARGS__, BUSDMA_LOAD_SITE)

#endif
