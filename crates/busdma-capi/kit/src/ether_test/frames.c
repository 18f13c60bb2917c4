/* Making the test's frames, and checking them. */
#include "test.h"

#define SHORTEST (ETHER_MIN_LEN - ETHER_CRC_LEN)
#define LONGEST (ETHER_MAX_LEN - ETHER_CRC_LEN)
#define ETHERTYPE_EXPERIMENT 0x88b5

struct frame_header {
	struct ether_header ether;
	struct label label;
} __packed;

/* Returns its length. */
static int
make_frame(const struct port *from, struct label label, uint8_t frame[LONGEST])
{
	static const int edges[] = { LONGEST, SHORTEST, SHORTEST + 1, LONGEST - 1, MHLEN, MHLEN + 1 };
	uint32_t number = label.number;
	int len = number < nitems(edges) ? edges[number] :
	    (int)(SHORTEST + number * 197 % (LONGEST - SHORTEST + 1));
	struct frame_header header = { .ether.ether_type = htons(ETHERTYPE_EXPERIMENT), .label = label };

	memcpy(header.ether.ether_dhost, from->peer->address, ETHER_ADDR_LEN);
	memcpy(header.ether.ether_shost, from->address, ETHER_ADDR_LEN);
	memcpy(frame, &header, sizeof(header));
	for (int i = sizeof(header); i < len; i++)
		frame[i] = (uint8_t)((u_int)i % 251 + number * 7 + label.round);
	return (len);
}

/*
 * Cuts a frame into a chain, whose first mbuf has the whole Ethernet header. The longer chains are too
 * long for most cards, so the driver must shorten them, and some have empty mbufs.
 */
static struct mbuf *
make_chain(const uint8_t *frame, int len, uint32_t number)
{
	static const int lengths[] = { 1, 2, 3, 1, 5, 2, 9, 17, 1, 40, 70 };
	int count = lengths[number % nitems(lengths)], rest = len - ETHER_HDR_LEN, start = 0;
	struct mbuf *first = NULL, **link = &first;

	for (int i = 1; i <= count; i++) {
		int end = ETHER_HDR_LEN + rest * i / count, misalignment = (int)((number + (u_int)i) % 4);
		struct mbuf *m = m_getjcl(M_WAITOK, MT_DATA, i == 1 ? M_PKTHDR : 0,
		    misalignment + end - start > MLEN ? MCLBYTES : 0);

		m->m_pkthdr.len = len;
		m->m_data += misalignment;
		m->m_len = end - start;
		memcpy(m->m_data, frame + start, (size_t)m->m_len);
		start = end;
		*link = m;
		link = &m->m_next;
	}
	return (first);
}

struct mbuf *
busdma_ether_frame(const struct port *from, struct label label)
{
	uint8_t frame[LONGEST];
	int len = make_frame(from, label, frame);

	return (make_chain(frame, len, label.number));
}

const char *
busdma_ether_judge(const struct port *to, struct mbuf *m, struct label *label)
{
	uint8_t frame[LONGEST], expected[LONGEST];
	struct frame_header header;
	int len = m->m_pkthdr.len;

	if (len < SHORTEST || len > LONGEST || (int)m_length(m, NULL) != len)
		return ("an impossible length");
	m_copydata(m, 0, len, (caddr_t)frame);
	memcpy(&header, frame, sizeof(header));
	*label = header.label;
	if (make_frame(to->peer, *label, expected) != len)
		return ("the wrong length");
	return (memcmp(frame, expected, (size_t)len) != 0 ? "the wrong bytes" : NULL);
}
