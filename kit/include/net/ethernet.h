/* Ethernet frames and interfaces. It stands in for the host's header. */
#ifndef BUSDMA_KIT_NET_ETHERNET_H
#define BUSDMA_KIT_NET_ETHERNET_H

#include <net/bpf.h>
#include <net/if_var.h>

#define ETHER_ADDR_LEN 6
#define ETHER_TYPE_LEN 2
#define ETHER_CRC_LEN 4
#define ETHER_HDR_LEN 14
#define ETHER_MIN_LEN 64
#define ETHER_MAX_LEN 1518
#define ETHER_MAX_LEN_JUMBO 9018
#define ETHER_VLAN_ENCAP_LEN 4
#define ETHER_ALIGN 2
#define ETHERMIN (ETHER_MIN_LEN - ETHER_HDR_LEN - ETHER_CRC_LEN)
#define ETHERMTU (ETHER_MAX_LEN - ETHER_HDR_LEN - ETHER_CRC_LEN)
#define ETHERMTU_JUMBO (ETHER_MAX_LEN_JUMBO - ETHER_HDR_LEN - ETHER_CRC_LEN)

#define ETHERTYPE_IP 0x0800
#define ETHERTYPE_ARP 0x0806
#define ETHERTYPE_VLAN 0x8100
#define ETHERTYPE_IPV6 0x86dd
#define ETHERTYPE_FLOWCONTROL 0x8808
#define ETHERTYPE_QINQ 0x88a8

struct ether_addr {
	u_char octet[ETHER_ADDR_LEN];
} __packed;

struct ether_header {
	u_char ether_dhost[ETHER_ADDR_LEN];
	u_char ether_shost[ETHER_ADDR_LEN];
	u_short ether_type;
} __packed;

struct ether_vlan_header {
	u_char evl_dhost[ETHER_ADDR_LEN];
	u_char evl_shost[ETHER_ADDR_LEN];
	uint16_t evl_encap_proto;
	uint16_t evl_tag;
	uint16_t evl_proto;
} __packed;

#define EVL_VLID_MASK 0x0fff
#define EVL_VLANOFTAG(tag) ((tag) & EVL_VLID_MASK)
#define EVL_PRIOFTAG(tag) ((tag) >> 13 & 7)

#define ETHER_IS_MULTICAST(address) (*(address) & 1)
#define ETHER_IS_BROADCAST(address) (memcmp(address, "\xff\xff\xff\xff\xff\xff", ETHER_ADDR_LEN) == 0)
#define ETHER_IS_ZERO(address) (memcmp(address, "\0\0\0\0\0\0", ETHER_ADDR_LEN) == 0)

void ether_ifattach(if_t ifp, const uint8_t *address);
/* It waits for the calls that the stack is making, and empties the queue. */
void ether_ifdetach(if_t ifp);
int ether_ioctl(if_t ifp, u_long command, caddr_t data);
void ether_gen_addr(if_t ifp, struct ether_addr *address);
/* In a buffer that the thread's next call overwrites. */
char *ether_sprintf(const u_char *address);
/* Puts an 802.1Q tag in the frame, or frees it and returns NULL. */
struct mbuf *busdma_kit_ether_vlanencap(struct mbuf *m, uint16_t tag, const char *site);
#define ether_vlanencap(m, tag) busdma_kit_ether_vlanencap(m, tag, BUSDMA_SITE)

/* The CRC as cards hash an address with it: not inverted at the end. */
uint32_t ether_crc32_le(const uint8_t *bytes, size_t len);
uint32_t ether_crc32_be(const uint8_t *bytes, size_t len);

#endif
