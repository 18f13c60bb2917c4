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
			return (BUSDMA_PHYSICAL);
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

BUSDMA_INLINE int
busdma_is_one_mbuf(const struct mbuf *m)
{
	return (m != NULL && m->m_next == NULL && m->m_len > 0 && !BUSDMA_MBUF_UNMAPPED(m));
}

BUSDMA_INLINE struct busdma_loaded
busdma_load_one_mbuf(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *m, int flags,
    const char *site)
{
	return (busdma_load(dmat, map, m->m_data, (size_t)m->m_len, flags | BUS_DMA_LOAD_MBUF, site));
}

/* An ordinary packet is listed here, which costs less than a call for each mbuf. */
BUSDMA_INLINE struct busdma_loaded
busdma_load_mbufs(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *first, int flags,
    const char *site)
{
	struct busdma_buffer buffers[16], *end = buffers;

	flags |= BUS_DMA_LOAD_MBUF;
	for (const struct mbuf *m = first; m != NULL && end != buffers + 16; m = m->m_next) {
		long len = m->m_len;

		if (len <= 0 || m->m_data == NULL || BUSDMA_MBUF_UNMAPPED(m))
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

BUSDMA_INLINE struct busdma_loaded
busdma_load_chain(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *first, int flags,
    const char *site)
{
	if (busdma_is_one_mbuf(first))
		return (busdma_load_one_mbuf(dmat, map, first, flags, site));
	return (busdma_load_mbufs(dmat, map, first, flags, site));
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
busdma_copy_segments(struct busdma_loaded loaded, bus_dma_segment_t *segs, int *nsegs)
{
	/* gcc would warn of the loop where `segs` has room for just one, so it is not shown which object that is. */
	__asm__("" : "+r"(segs));
	*nsegs = loaded.nseg;
	if (__builtin_expect(loaded.nseg == 0, 0))
		return (busdma_error_now(loaded));
	size_t left = (unsigned)loaded.nseg * sizeof(*segs);
	do {
		left -= sizeof(*segs);
		__builtin_memcpy((char *)segs + left, (const char *)loaded.segs + left, sizeof(*segs));
	} while (left != 0);
	return (0);
}

/* A call, so that a ring's usual load does not take `loaded` apart. */
static __attribute__((__noinline__, __unused__)) int
busdma_copy_segments_apart(struct busdma_loaded loaded, bus_dma_segment_t *segs, int *nsegs)
{
	return (busdma_copy_segments(loaded, segs, nsegs));
}

BUSDMA_INLINE int
busdma_load_mbuf_sg_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct mbuf *m,
    bus_dma_segment_t *segs, int *nsegs, int flags, const char *site)
{
	if (segs == NULL || nsegs == NULL)
		return (EINVAL);
	flags |= BUSDMA_SEGMENTS_UNCHANGED;
	if (!busdma_is_one_mbuf(m))
		return (busdma_copy_segments(busdma_load_mbufs(dmat, map, m, flags, site), segs, nsegs));
	struct busdma_loaded loaded = busdma_load_one_mbuf(dmat, map, m, flags, site);
	if (__builtin_expect(loaded.nseg != 1, 0))
		return (busdma_copy_segments_apart(loaded, segs, nsegs));
	segs[0] = loaded.segs[0];
	*nsegs = 1;
	return (0);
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
