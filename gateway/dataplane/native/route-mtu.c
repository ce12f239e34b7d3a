// The MTU that was configured for a route. A socket's IP_MTU will not do: it follows the kernel's
// route cache, which any ICMP error lowers, whether or not it names one of our SAs.
#include "socket.h"

#include <net/if.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <linux/rtnetlink.h>

typedef struct {
  struct nlmsghdr header;
  struct rtmsg route;
  uint8_t attributes[4096];
} route_message;

static void add_attribute(route_message *self, int type, const void *data, size_t length) {
  struct rtattr *item = (void *)((uint8_t *)self + self->header.nlmsg_len);
  *item = (struct rtattr){RTA_LENGTH(length), type};
  memcpy(RTA_DATA(item), data, length);
  self->header.nlmsg_len += RTA_SPACE(length);
}

static void add_address(route_message *self, int type, const socket_address *address) {
  if (address->any.sa_family == AF_INET)
    add_attribute(self, type, &address->v4.sin_addr, 4);
  else
    add_attribute(self, type, &address->v6.sin6_addr, 16);
}

static void write_question(route_message *self, const socket_address *from,
                           const socket_address *to, int mark) {
  int bits = to->any.sa_family == AF_INET ? 32 : 128;
  *self = (route_message){
      .header = {NLMSG_LENGTH(sizeof self->route), RTM_GETROUTE, NLM_F_REQUEST, 0, 0},
      .route = {.rtm_family = to->any.sa_family, .rtm_dst_len = bits, .rtm_src_len = bits},
  };
  add_address(self, RTA_SRC, from);
  add_address(self, RTA_DST, to);
  add_attribute(self, RTA_MARK, &mark, sizeof mark);
  add_attribute(self, RTA_IP_PROTO, &(uint8_t){IPPROTO_UDP}, 1);
  add_attribute(self, RTA_DPORT, &to->v4.sin_port, sizeof to->v4.sin_port);
}

static const struct rtattr *find_attribute(const struct rtattr *item, int length, int type) {
  for (; RTA_OK(item, length); item = RTA_NEXT(item, length))
    if (item->rta_type == type) return item;
  return NULL;
}

// Returns one attribute of the answer, if there is such. The kernel answers within the send.
static const struct rtattr *ask(int fd, const route_message *question, route_message *answer,
                                int type) {
  if (send(fd, question, question->header.nlmsg_len, 0) < 0) return NULL;
  ssize_t length = recv(fd, answer, sizeof *answer, MSG_DONTWAIT);
  if (length < (ssize_t)NLMSG_SPACE(sizeof answer->route) ||
      answer->header.nlmsg_type != RTM_NEWROUTE)
    return NULL;
  return find_attribute(RTM_RTA(&answer->route), length - NLMSG_SPACE(sizeof answer->route), type);
}

// 0 if there is none.
static int read_number(const struct rtattr *item) {
  int number = 0;
  if (item && RTA_PAYLOAD(item) == sizeof number) memcpy(&number, RTA_DATA(item), sizeof number);
  return number;
}

static int read_device_mtu(int fd, int index) {
  struct ifreq device = {.ifr_ifindex = index};
  bool is_found = ioctl(fd, SIOCGIFNAME, &device) == 0 && ioctl(fd, SIOCGIFMTU, &device) == 0;
  return is_found ? device.ifr_mtu : 0;
}

int find_route_mtu(const socket_address *from, const socket_address *to, int mark) {
  int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
  if (fd < 0) return 0;
  route_message question, answer;
  write_question(&question, from, to, mark);
  int device_mtu = read_device_mtu(fd, read_number(ask(fd, &question, &answer, RTA_OIF)));

  // The entry of the routing table itself, in place of what the cache made of it.
  question.route.rtm_flags = RTM_F_FIB_MATCH;
  const struct rtattr *metrics = ask(fd, &question, &answer, RTA_METRICS);
  int route_mtu =
      metrics ? read_number(find_attribute(RTA_DATA(metrics), RTA_PAYLOAD(metrics), RTAX_MTU)) : 0;
  close(fd);
  return route_mtu > 0 && route_mtu < device_mtu ? route_mtu : device_mtu;
}
