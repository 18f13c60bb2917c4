/* TCP's header. It stands in for the host's, which lacks FreeBSD's names. */
#ifndef BUSDMA_KIT_NETINET_TCP_H
#define BUSDMA_KIT_NETINET_TCP_H

#include <sys/endian.h>

typedef uint32_t tcp_seq;

struct tcphdr {
	u_short th_sport, th_dport;
	tcp_seq th_seq, th_ack;
#if BYTE_ORDER == LITTLE_ENDIAN
	u_char th_x2:4, th_off:4;
#else
	u_char th_off:4, th_x2:4;
#endif
	u_char th_flags;
	u_short th_win, th_sum, th_urp;
} __packed;

#define TH_FIN 0x1
#define TH_SYN 0x2
#define TH_RST 0x4
#define TH_PUSH 0x8
#define TH_ACK 0x10
#define TH_URG 0x20
#define TH_ECE 0x40
#define TH_CWR 0x80
#define tcp_get_flags(th) ((uint16_t)((th)->th_x2 << 8 | (th)->th_flags))
#define tcp_set_flags(th, flags) ((void)((th)->th_x2 = (flags) >> 8 & 0xf, (th)->th_flags = (flags) & 0xff))

#define TCPOPT_EOL 0
#define TCPOPT_NOP 1
#define TCPOPT_TIMESTAMP 8
#define TCPOLEN_TIMESTAMP 10
#define TCPOLEN_TSTAMP_APPA 12
#define TCP_MAXHLEN 60
#define TCP_MAXOLEN 40
#define TCP_MAXWIN 65535
#define TCP_MSS 536

#endif
