/* Making the test's frames, and checking them. */
#include "test.h"

#define SHORTEST (ETHER_MIN_LEN - ETHER_CRC_LEN)
#define LONGEST (ETHER_HDR_LEN + UINT16_MAX)
#define ADDRESSES (2 * ETHER_ADDR_LEN)
#define ETHERTYPE_EXPERIMENT 0x88b5

static void
make_header(const struct port *from, uint16_t type, uint8_t *frame)
{
	memcpy(frame, from->peer->address, ETHER_ADDR_LEN);
	memcpy(frame + ETHER_ADDR_LEN, from->address, ETHER_ADDR_LEN);
	be16enc(frame + ADDRESSES, type);
}

/* Returns its length. */
static int
make_plain(const struct port *from, struct label label, uint8_t frame[LONGEST])
{
	const int longest = imax(ETHER_HDR_LEN + label.mtu, SHORTEST);
	const int edges[] = { longest, SHORTEST, SHORTEST + 1, longest - 1, MHLEN, MHLEN + 1 };
	int len = label.number < nitems(edges) ? edges[label.number] :
	    SHORTEST + (int)(label.number * 197 * (u_int)howmany(longest, ETHER_MAX_LEN) % (u_int)(longest - SHORTEST + 1));

	make_header(from, ETHERTYPE_EXPERIMENT, frame);
	memcpy(frame + ETHER_HDR_LEN, &label, sizeof(label));
	for (int i = ETHER_HDR_LEN + sizeof(label); i < len; i++)
		frame[i] = pattern(label, i);
	return (len);
}

static int
cluster_for(int len)
{
	return (len <= MLEN ? 0 : len <= MCLBYTES ? MCLBYTES : len <= MJUM9BYTES ? MJUM9BYTES : MJUM16BYTES);
}

/*
 * Cuts a frame into a chain, whose first mbuf has all its headers. The longer chains are too long for most
 * cards, so the driver must shorten them, and some have empty mbufs. A send that is to be segmented comes as
 * a socket's buffer would: in full clusters.
 */
static struct mbuf *
make_chain(const uint8_t *frame, const struct pkthdr *header, uint32_t number)
{
	static const int lengths[] = { 1, 2, 3, 1, 5, 2, 9, 17, 1, 40, 70 };
	const int head = header->l2hlen + header->l3hlen + header->l4hlen, rest = header->len - head;
	const bool is_send = header->tso_segsz != 0;
	const int count = is_send ? 1 + howmany(rest, MCLBYTES) : lengths[number % nitems(lengths)];
	struct mbuf *first = NULL, **link = &first;

	for (int i = 1, start = 0; i <= count; i++) {
		int end = head + (is_send ? imin((i - 1) * MCLBYTES, rest) : rest * i / count);
		int misalignment = is_send ? 0 : (int)((number + (u_int)i) % 4);
		/* The stack keeps an IP header aligned. */
		if (i == 1 && header->l3hlen != 0)
			misalignment = ETHER_ALIGN;
		struct mbuf *m = m_getjcl(M_WAITOK, MT_DATA, i == 1 ? M_PKTHDR : 0, cluster_for(misalignment + end - start));

		m->m_pkthdr = *header;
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
	const bool card_tags = label.kind == TAGGED && (if_getcapenable(from->ifp) & IFCAP_VLAN_HWTAGGING) != 0;
	struct pkthdr header = { .l2hlen = ETHER_HDR_LEN };
	uint8_t room[ETHER_VLAN_ENCAP_LEN + LONGEST], *frame = room + ETHER_VLAN_ENCAP_LEN;

	if (label.kind == CHECKSUMMED || label.kind == SEGMENTED) {
		make_header(from, ETHERTYPE_IP, frame);
		header.len = ETHER_HDR_LEN + busdma_ether_make_ip(from, label, frame + ETHER_HDR_LEN, &header);
	} else {
		header.len = make_plain(from, label, frame);
	}
	if (card_tags) {
		header.ether_vtag = TEST_VLAN;
	} else if (label.kind == TAGGED) {
		frame = memmove(room, frame, ADDRESSES);
		be16enc(frame + ADDRESSES, ETHERTYPE_VLAN);
		be16enc(frame + ADDRESSES + 2, TEST_VLAN);
		header.len += ETHER_VLAN_ENCAP_LEN;
		header.l2hlen += ETHER_VLAN_ENCAP_LEN;
	}
	struct mbuf *m = make_chain(frame, &header, label.number);
	m->m_flags |= card_tags ? M_VLANTAG : 0;
	return (m);
}

const char *
busdma_ether_judge(struct port *to, struct mbuf *m, struct label *label)
{
	uint8_t room[MJUM16BYTES], *frame = room, expected[LONGEST];
	int len = m->m_pkthdr.len, tag = (m->m_flags & M_VLANTAG) != 0 ? m->m_pkthdr.ether_vtag : -1;

	if (len < SHORTEST || len > (int)sizeof(room) || (int)m_length(m, NULL) != len)
		return ("an impossible length");
	m_copydata(m, 0, len, (caddr_t)frame);
	/* A card may leave the tag in the frame. */
	if (tag < 0 && be16dec(frame + ADDRESSES) == ETHERTYPE_VLAN) {
		tag = be16dec(frame + ADDRESSES + 2);
		frame = memmove(frame + ETHER_VLAN_ENCAP_LEN, frame, ADDRESSES);
		len -= ETHER_VLAN_ENCAP_LEN;
	}
	make_header(to->peer, ETHERTYPE_IP, expected);
	if (tag < 0 && memcmp(frame, expected, ETHER_HDR_LEN) == 0)
		return (busdma_ether_judge_ip(to, frame + ETHER_HDR_LEN, len - ETHER_HDR_LEN, &m->m_pkthdr, label));
	memcpy(label, frame + ETHER_HDR_LEN, sizeof(*label));
	if (make_plain(to->peer, *label, expected) != len)
		return ("the wrong length");
	if (memcmp(frame, expected, (size_t)len) != 0)
		return ("the wrong bytes");
	return (tag != (label->kind == TAGGED ? TEST_VLAN : -1) ? "the wrong VLAN tag, or none" : NULL);
}
