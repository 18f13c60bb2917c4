/*
 * A test for any Ethernet driver. It is the main() of a program that has none of its own. Two cards that
 * are wired together send each other frames, and every byte that arrives is checked.
 */
#ifndef BUSDMA_KIT_ETHER_TEST_H
#define BUSDMA_KIT_ETHER_TEST_H

#include <net/ethernet.h>

#include <busdma/kit.h>

#include "../private.h"

#define MOST_FRAMES 100000
/* A card drops what does not fit in its ring, so no more than this many are on their way to it. */
#define WINDOW 8

struct port {
	int index;
	struct port *peer;
	device_t dev;
	if_t ifp;
	uint8_t address[ETHER_ADDR_LEN];
	struct thread *flooder;

	/* The mutex in traffic.c guards these. */
	int heard, damaged; /* of any round */
	int arrived;        /* of this round */
	int resent;         /* how many of those may yet come again */
	uint8_t seen[howmany(MOST_FRAMES, NBBY)];
};

#define FOREACH_PORT(port, ports) for (struct port *port = (ports); port != (ports) + 2; port++)

static inline bool
complain(const struct port *port, const char *what, int error)
{
	fprintf(stderr, "card %d: %s%s%s\n", port->index, what, error == 0 ? "" : ": ",
	    error == 0 ? "" : strerror(error));
	return (false);
}

/* frames.c. A frame's bytes, its length and the shape of its chain all follow from its label. */
struct label {
	uint32_t round, number;
};

struct mbuf *busdma_ether_frame(const struct port *from, struct label label);
/* What is wrong with a frame, or NULL with its label. */
const char *busdma_ether_judge(const struct port *to, struct mbuf *m, struct label *label);

/* models.c. The second call follows each attach, and works round what the model does wrongly. */
int busdma_ether_open_qemu(const char *model, device_t devs[2]);
void busdma_ether_adapt(const struct port *port);

/* traffic.c. A call that returns false has said why. */
extern struct busdma_ether_options {
	bool bursts;
	/* In ticks: for a link to come up, and for the next frame. */
	int link_patience, frame_patience;
} busdma_ether_options;

/* Its argument is the port. */
busdma_receiver_t busdma_ether_receive;
bool busdma_ether_is_undamaged(const struct port *port);
/* Every frame must arrive, once and intact. */
bool busdma_ether_exchange(struct port ports[2], int count);
/* Frames may be lost until the flood is stopped, which it must be even if it has failed to start. */
bool busdma_ether_start_flood(struct port ports[2]);
void busdma_ether_prepare_to_stop(const struct port *port);
void busdma_ether_stop_flood(struct port ports[2]);

#endif
