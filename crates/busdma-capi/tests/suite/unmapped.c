/* A port that has mbufs, with FreeBSD's unmapped form, and none of the other structures. */
#define BUSDMA_OWN_LAYOUTS
#include "rig.h"

#include <sys/memdesc.h>

#define M_EXTPG 0x100
struct mbuf {
	struct mbuf *m_next;
	char *m_data;
	int m_len, m_flags;
	struct { int len; } m_pkthdr;
	uint8_t m_epg_npgs, m_epg_hdrlen, m_epg_trllen;
	uint16_t m_epg_1st_off, m_epg_last_len;
	uint64_t m_epg_pa[3];
	char m_epg_hdr[8], m_epg_trail[8];
};

#include <busdma/load_mbuf.h>

enum { HEADER = 5, BODY = 96 + PAGE + 200, TRAILER = 4, WHOLE = HEADER + BODY + TRAILER };

/* Fills in a record of WHOLE bytes, and gives a flat copy of them. */
static char *
tls_record(struct mbuf *m)
{
	static char flat[WHOLE];
	const char *buf = pages(3);

	*m = (struct mbuf){ .m_flags = M_EXTPG, .m_epg_npgs = 3, .m_epg_hdrlen = HEADER,
		.m_epg_trllen = TRAILER, .m_epg_1st_off = PAGE - 96, .m_epg_last_len = 200,
		.m_epg_hdr = "head:", .m_epg_trail = ":end" };
	for (int i = 0; i < 3; i++)
		m->m_epg_pa[i] = busdma_sim_physical(DEVICE, buf + i * PAGE);
	memcpy(flat, m->m_epg_hdr, HEADER);
	memcpy(flat + HEADER, buf + PAGE - 96, BODY);
	memcpy(flat + HEADER + BODY, m->m_epg_trail, TRAILER);
	return (flat);
}

TEST_EVERYWHERE(an_unmapped_mbuf_loads_any_part_of_its_header_pages_and_trailer)
{
	static const int cuts[] = { 0, 2, HEADER, 50, HEADER + 96, PAGE, WHOLE - TRAILER, WHOLE - 1, WHOLE };
	bus_dma_tag_t tag = TAG(BD_FLAGS(0));
	bus_dmamap_t map = new_map(tag);
	struct result result = { 0 };
	struct mbuf m;
	const char *flat = tls_record(&m);

	for (size_t from = 0; from < 9; from++) {
		for (size_t to = from + 1; to < 9; to++) {
			m.m_data = (char *)(uintptr_t)cuts[from];
			m.m_len = cuts[to] - cuts[from];
			OK(bus_dmamap_load_mbuf_sg(tag, map, &m, result.segs, &result.nseg, 0));
			check_sent(tag, map, &result, flat + cuts[from], (size_t)m.m_len);
		}
	}
}

TEST(unmapped_mbufs_mix_with_plain_ones_and_may_not_overrun)
{
	bus_dma_tag_t tag = TAG(BD_FLAGS(0));
	bus_dmamap_t map = new_map(tag);
	struct result result = { 0 };
	char text[] = "<>";
	struct mbuf head, tail, last = { .m_data = text + 1, .m_len = 1 };
	struct mbuf first = { .m_next = &head, .m_data = text, .m_len = 1 };

	tls_record(&head);
	head.m_len = 4;
	head.m_next = &tail;
	tls_record(&tail);
	tail.m_data = (char *)(WHOLE - TRAILER);
	tail.m_len = TRAILER;
	tail.m_next = &last;
	struct memdesc mem = memdesc_mbuf(&first);
	OK(bus_dmamap_load_mem(tag, map, &mem, record, &result, 0));
	check_sent(tag, map, &result, "<head:end>", 10);

	tail.m_len++;
	EQUAL(bus_dmamap_load_mbuf(tag, map, &first, record2, &result, 0), EINVAL);
}
