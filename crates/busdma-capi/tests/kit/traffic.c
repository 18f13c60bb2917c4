/* The Ethernet test's traffic, between two interfaces that are wired together with no cards. */
#include "../suite/rig.h"

#include <net/if_types.h>

#include "../../kit/src/ether_test/frames.c"
#include "../../kit/src/ether_test/traffic.c"

static struct port pair[2] = { { .index = 0, .peer = &pair[1] }, { .index = 1, .peer = &pair[0] } };
/* What becomes of every fourth frame. */
static struct hitch {
	int copies, error;
} hitch;

static int
transmit(if_t ifp, struct mbuf *m)
{
	static int sent;
	const struct port *from = if_getsoftc(ifp);
	struct hitch fate = ++sent % 4 == 0 ? hitch : (struct hitch){ .copies = 1 };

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
		if_setdrvflags(port->ifp, IFF_DRV_RUNNING);
		ether_ifattach(port->ifp, port->address);
	}
	bool passed = busdma_ether_exchange(pair, 2 * WINDOW);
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
