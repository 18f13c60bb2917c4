/* The Ethernet test's traffic, between two interfaces that are wired together with no cards. */
#include "rig.h"

#include <net/if_types.h>

#include <machine/in_cksum.h>

#include "../src/ether_test/frames.c"
#include "../src/ether_test/ip.c"
#include "../src/ether_test/traffic.c"

static struct port pair[2] = { { .index = 0, .peer = &pair[1] }, { .index = 1, .peer = &pair[0] } };
/* What becomes of every fourth frame. */
static struct hitch {
	int copies, error;
} hitch;

/* What the pair says that it can do, and what it then does with each frame. */
static struct offer {
	enum kind kind;
	int mtu, capabilities, assistance;
	void (*work)(struct mbuf *m);
} offer = { .kind = PLAIN, .mtu = ETHERMTU };

static int
transmit(if_t ifp, struct mbuf *m)
{
	static int sent;
	const struct port *from = if_getsoftc(ifp);
	struct hitch fate = ++sent % 4 == 0 ? hitch : (struct hitch){ .copies = 1 };

	if (offer.work != NULL)
		offer.work(m);
	for (int i = 0; i < fate.copies; i++)
		busdma_ether_receive(from->peer, m_dup(m, M_WAITOK));
	m_freem(m);
	return (fate.error);
}

static bool
passes(struct hitch every_fourth)
{
	hitch = every_fourth;
	FOREACH_PORT(port, pair) {
		port->ifp = if_alloc(IFT_ETHER);
		if_setsoftc(port->ifp, port);
		if_setioctlfn(port->ifp, ether_ioctl);
		if_settransmitfn(port->ifp, transmit);
		if_setflags(port->ifp, IFF_UP);
		if_setcapenable(port->ifp, offer.capabilities);
		if_sethwassist(port->ifp, offer.assistance);
		port->damaged = 0;
		if_setdrvflags(port->ifp, IFF_DRV_RUNNING);
		ether_ifattach(port->ifp, port->address);
	}
	bool passed = busdma_ether_exchange(pair, 2 * WINDOW, offer.kind, offer.mtu);
	FOREACH_PORT(port, pair) {
		passed = busdma_ether_is_undamaged(port) && passed;
		ether_ifdetach(port->ifp);
		if_free(port->ifp);
	}
	return (passed);
}

TEST(a_frame_that_a_full_ring_refuses_is_sent_again)
{
	CHECK(passes((struct hitch){ .copies = 0, .error = ENOBUFS }));
}

TEST(a_driver_may_say_that_its_ring_is_full_and_keep_the_frame)
{
	CHECK(passes((struct hitch){ .copies = 1, .error = ENOBUFS }));
}

TEST(a_frame_that_was_sent_once_may_not_come_twice)
{
	CHECK(!passes((struct hitch){ .copies = 2 }));
}

TEST(any_other_refusal_fails_the_exchange)
{
	CHECK(!passes((struct hitch){ .copies = 0, .error = EFBIG }));
}

static bool
offer_passes(struct offer made)
{
	offer = made;
	busdma_ether_options.frame_patience = made.work == NULL && made.assistance != 0 ? 100 : 15000;
	return (passes((struct hitch){ .copies = 1 }));
}

TEST(jumbo_frames_pass)
{
	CHECK(offer_passes((struct offer){ .kind = PLAIN, .mtu = ETHERMTU_JUMBO }));
}

static void
drop_tag(struct mbuf *m)
{
	m->m_flags &= ~M_VLANTAG;
	busdma_ether_options.frame_patience = 100;
}

TEST(a_tag_may_travel_in_the_frame_or_beside_it_but_may_not_be_lost)
{
	CHECK(offer_passes((struct offer){ .kind = TAGGED, .mtu = ETHERMTU }));
	CHECK(offer_passes((struct offer){ TAGGED, ETHERMTU, IFCAP_VLAN_HWTAGGING, 0, NULL }));
	CHECK(!offer_passes((struct offer){ TAGGED, ETHERMTU, IFCAP_VLAN_HWTAGGING, 0, drop_tag }));
}

static void
fill_in_checksums(struct mbuf *m)
{
	const int transport = ETHER_HDR_LEN + IP_HEADER;

	if (m->m_pkthdr.csum_flags == 0)
		return;
	u_short sum = in_cksum_skip(m, m->m_pkthdr.len, transport);
	m_copyback(m, transport + (int)m->m_pkthdr.csum_data, sizeof(sum), (caddr_t)&sum);
	sum = in_cksum_skip(m, transport, ETHER_HDR_LEN);
	m_copyback(m, ETHER_HDR_LEN + offsetof(struct ip, ip_sum), sizeof(sum), (caddr_t)&sum);
}

TEST(a_card_that_offers_checksums_must_fill_them_in)
{
	const int all = CSUM_IP | CSUM_TCP | CSUM_UDP;

	CHECK(offer_passes((struct offer){ .kind = CHECKSUMMED, .mtu = ETHERMTU }));
	CHECK(offer_passes((struct offer){ CHECKSUMMED, ETHERMTU, IFCAP_TXCSUM, all, fill_in_checksums }));
	CHECK(!offer_passes((struct offer){ CHECKSUMMED, ETHERMTU, IFCAP_TXCSUM, CSUM_IP, NULL }));
	CHECK(!offer_passes((struct offer){ CHECKSUMMED, ETHERMTU, IFCAP_TXCSUM, CSUM_UDP, NULL }));
}

TEST(a_card_that_offers_segmentation_may_not_send_one_long_frame)
{
	CHECK(!offer_passes((struct offer){ SEGMENTED, 4000, IFCAP_TSO4, CSUM_IP_TSO, NULL }));
}
