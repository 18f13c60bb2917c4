/*
 * A test for any Ethernet driver. Two cards that are wired together send each other frames, and every byte that
 * arrives is checked.
 */
#ifndef BUSDMA_KIT_ETHER_TEST_H
#define BUSDMA_KIT_ETHER_TEST_H

#include <net/ethernet.h>

#include "../programs/programs.h"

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
	int next_offset;    /* in the TCP send that is arriving in segments */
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

/* The kinds of frame that a driver may say it can send. */
enum kind { PLAIN, TAGGED, CHECKSUMMED, SEGMENTED };
#define TEST_VLAN 0x123
#define SEGMENT_SIZE 1448

/* frames.c. A frame's bytes, its length and the shape of its chain all follow from its label. */
struct label {
	uint32_t round, number;
	uint16_t kind;
	uint16_t mtu; /* the most bytes after the Ethernet header */
};

struct mbuf *busdma_ether_frame(const struct port *from, struct label label);
/* What is wrong with a frame, or NULL with its label. A segment that is not the last of its send is uncounted. */
const char *busdma_ether_judge(struct port *to, struct mbuf *m, struct label *label);
/* The round of frames that may be lost. */
#define UNCOUNTED 0

/* ip.c. The same two for the kinds that carry IPv4, after the Ethernet header. The first returns the length. */
int busdma_ether_make_ip(const struct port *from, struct label label, uint8_t *packet, struct pkthdr *header);
const char *busdma_ether_judge_ip(struct port *to, const uint8_t *packet, int len, const struct pkthdr *header,
    struct label *label);

static inline uint8_t
pattern(struct label label, int offset)
{
	return ((uint8_t)((u_int)offset % 251 + label.number * 7 + label.round));
}

/* features.c. Each step is skipped if the driver does not offer its feature. */
bool busdma_ether_jumbo_frames(struct port ports[2], int count);
bool busdma_ether_vlan_tags(struct port ports[2], int count);
bool busdma_ether_checksums(struct port ports[2], int count);
bool busdma_ether_segmentation(struct port ports[2], int count);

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
bool busdma_ether_exchange(struct port ports[2], int count, enum kind kind, int mtu);
/* Sends until the driver refuses, with all interrupts held back. Frames may be lost. */
void busdma_ether_overfill(struct port ports[2], int most);
/* Frames may be lost until the flood is stopped, which it must be even if it has failed to start. */
bool busdma_ether_start_flood(struct port ports[2]);
void busdma_ether_prepare_to_stop(const struct port *port);
void busdma_ether_stop_flood(struct port ports[2]);

#endif
